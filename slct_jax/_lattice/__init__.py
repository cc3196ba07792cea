"""A surface as patches behind the pixels, which is cheap enough to follow in every frame."""
