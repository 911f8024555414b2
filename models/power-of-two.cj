-- Two to the power n, by nested iteration. The result has 513 entries, and none is cut off.
def double (n : Nat) : Nat = iter 0 { y -> succ (succ y) } n

def main (n : Nat[10]) : Nat = iter 1 { y -> double y } n
