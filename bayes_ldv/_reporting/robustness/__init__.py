"""Whether an answer holds under other assumptions, in words."""
