"""The public face: results that can show themselves, and the studies that give them."""
