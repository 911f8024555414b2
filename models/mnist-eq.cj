-- The paper's Model D for `eq`: whether two handwritten digits have the same parity.
type Image = Real[28, 28]

extern left_even  : Image -> Bool
extern right_even : Image -> Bool

def gate (x : Bool) (y : Bool) : Bool =
  if x then (if y then tt else ff) else (if y then ff else tt)

def main (left : Image) (right : Image) : Bool = gate (left_even left) (right_even right)
