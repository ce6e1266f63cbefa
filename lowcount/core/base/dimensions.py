"""The names by which labelled arrays say which dimension is which."""

CHANNEL_NAMES = ("channel", "energy", "band")
Y_NAMES = ("y", "lat", "latitude", "dec", "glat")
X_NAMES = ("x", "lon", "longitude", "ra", "glon")
