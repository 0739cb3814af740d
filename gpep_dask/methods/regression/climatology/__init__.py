"""The monthly normals that kriging interpolates about, learnt from stations and terrain."""
