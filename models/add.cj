-- Adds two digits. On distributions, this is their convolution.
type Digit = Nat[10]

def add (m : Nat) (n : Nat) : Nat = iter m { y -> succ y } n

def main (a : Digit) (b : Digit) : Nat = add a b
