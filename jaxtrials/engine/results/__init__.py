"""What the engine returns, and how any result prints and is stored."""
