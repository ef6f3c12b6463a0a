if [ "$1" = "$STOP_AT" ]; then
    sleep 1.5
    kill -TERM "$(cat "$STOP_PID_FILE")"
    sleep 60
fi
echo "y = $(($1 * $(cat factor.txt) + $(cat input.txt)))"
