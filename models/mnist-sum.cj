-- The sum of any number of handwritten digits, as a distribution.
type Image = Real[28, 28]

extern digit : Image -> Nat[10]

def add (m : Nat) (n : Nat) : Nat = iter m { y -> succ y } n

def main (images : List[Image]) : Nat =
  fold 0 { image, total -> add total (softmax (digit image)) } images
