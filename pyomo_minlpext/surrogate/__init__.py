"""Surrogate duality, after Müller, Muñoz, Gasse, Gleixner, Lodi and Serrano."""
