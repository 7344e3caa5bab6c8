"""Times layers and models, and measures their memory. `lri-cuda bench` and the manual's tables both come from here."""
