-- Model D for `cond-blur` with a nonlinear residual step, and weights that sum to 1.
type Image = Real[28, 28]

extern lift   : Image -> Image           -- adds 1, so that zero padding is background
extern lower  : Image -> Image           -- takes it off again
extern count  : Image -> Nat[10]
extern step   : Image -> Image           -- y + g(y), which is not linear
extern even   : Image -> Bool

def main (!image : Image) : Image =
  let x = lift image in
  let n = affine (count image) in
  -- Both branches must use `n`, hence the identity iterator.
  lower (if affine (even image) then iter x { y -> y } n else iter x { y -> step y } n)
