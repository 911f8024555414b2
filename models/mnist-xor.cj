-- The paper's Model D for `xor`: whether exactly one of two handwritten digits is even.
type Image = Real[28, 28]

extern left_even  : Image -> Bool
extern right_even : Image -> Bool

def gate (x : Bool) (y : Bool) : Bool =
  if x then (if y then ff else tt) else (if y then tt else ff)

def main (left : Image) (right : Image) : Bool = gate (left_even left) (right_even right)
