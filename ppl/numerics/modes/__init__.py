"""The modes of a density in several dimensions. A function of points takes them as the columns of a (d, n) array."""
