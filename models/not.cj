-- Negation: the matrix that swaps the two coordinates of a Bool.
def main (b : Bool) : Bool = if b then ff else tt
