"""Is there selection, how sure are we, and does it change the answer?"""
