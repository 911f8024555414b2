-- The paper's Model D for `blur`: a learned convolution, applied a learned number of times.
type Image = Real[28, 28]

extern lift   : Image -> Image           -- adds 1, so that zero padding is background
extern lower  : Image -> Image           -- takes it off again
extern count  : Image -> Nat[10]
extern kernel : Image -> Real[13, 13]

def main (!image : Image) : Image =
  let !k = kernel image in
  lower (iter (lift image) { y -> conv2d k y } (count image))
