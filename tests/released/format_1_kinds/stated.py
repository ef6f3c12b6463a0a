import numpy as np

import sweep


@sweep.model
def invest(sigma: float, r=0.04, delta=0.04):
    return sweep.Bellman(
        state=(0, np.inf),
        drift=lambda x: (r - delta) * x,
        volatility=lambda x: sigma * x,
        discount=r,
        stopping=lambda x: x - 1,
    )
