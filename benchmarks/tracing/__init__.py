"""Protection on real tables: disguises, large coalitions, calibration and stealth."""
