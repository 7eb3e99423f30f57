"""The integral over each group's vector of correlated normal effects. `likelihood` says how a family asks for it."""
