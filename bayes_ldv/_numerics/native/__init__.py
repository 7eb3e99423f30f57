"""How Python and compiled code call one another. Other modules take what they need from `compiler`."""
