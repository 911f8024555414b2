-- Model D for `blur` with a nonlinear residual step, and a count whose weights sum to 1.
type Image = Real[28, 28]

extern lift   : Image -> Image           -- adds 1, so that zero padding is background
extern lower  : Image -> Image           -- takes it off again
extern count  : Image -> Nat[10]
extern step   : Image -> Image           -- y + g(y), which is not linear

def main (!image : Image) : Image =
  lower (iter (lift image) { y -> step y } (affine (count image)))
