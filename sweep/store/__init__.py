"""The zarr store: its layout, its one writer, and how it follows a changing study."""
