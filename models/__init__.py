"""The bundled example and experiment programs."""
