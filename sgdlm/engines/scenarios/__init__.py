"""Forecast paths given conditions on their first day.

Given a draw's coefficients and gamma shocks, the first day is linear in some standard normals. Each of k
conditions gets a direction in their space, and the draw is moved along those until it meets all. Its weight
is the density of the normals' part along the directions, over the Jacobian of the conditions by that part.
That holds for any directions and any proposal of the shocks. A linear model at the prior's mean chooses
both, so that the weights are even. The draws are then resampled, and go on as any path does.
"""
