"""The receding-horizon loop, which closes a controller around a plant."""
