-- The paper's Model T for the logic tasks: a trainable map with the type of a gate.
type Image = Real[28, 28]

extern left_even  : Image -> Bool
extern right_even : Image -> Bool
param W : Bool -o Bool -o Bool

def main (left : Image) (right : Image) : Bool = W (left_even left) (right_even right)
