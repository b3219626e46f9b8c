"""The blur of deep crystals (parallax error), as a PSF that varies over the transaxial plane.

A line is drawn to the crystals' mean depth, wherever in them the photons stopped, so an oblique one
misses its decay. `outline` has the crystals' faces, `centroid` the photons' depths, `spread` the
misses of the lines through each point, and `matrices` the blur whose projections have those misses.
"""
