"""Costs and cones. Only this folder knows how a cost's parameters are stored; all else goes through `costs.Costs`."""
