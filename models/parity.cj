-- Whether a list of any length holds an odd number of `tt`.
def not (b : Bool) : Bool = if b then ff else tt

def main (xs : List[Bool]) : Bool = fold ff { x, odd -> if x then not odd else odd } xs
