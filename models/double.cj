-- Doubles a natural of any size.
def main (n : Nat) : Nat = iter 0 { y -> succ (succ y) } n
