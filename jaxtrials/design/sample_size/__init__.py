"""The size and power of an ordinary randomised trial."""
