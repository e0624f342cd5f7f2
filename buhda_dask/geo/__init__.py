"""Where pixels lie on the Earth: their grid, their areas, and the polygons that hold them."""
