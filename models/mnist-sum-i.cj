-- The baseline for `sum`: a recurrent network that has to learn addition as well as reading.
type Image = Real[28, 28]
type Features = Real[128]
type State = Real[128]
type Total = Nat[19]                     -- `cajal train` sets this to Nat[9 * digits + 1]

extern features : Image -> Features
extern cell     : Features -> State -> State
extern total    : State -> Total
param start : State

def main (images : List[Image]) : Total =
  softmax (total (fold start { image, state -> cell (features image) state } images))
