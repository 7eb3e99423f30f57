"""Does the answer rest on the assumed shape of the errors?"""
