-- The paper's first recurrent neuron: `not` applied n times to `tt`, which asks if n is even.
def not (b : Bool) : Bool = if b then ff else tt

def main (n : Nat[10]) : Bool = iter tt { b -> not b } n
