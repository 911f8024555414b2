-- The paper's Model D for `cond-blur`: leave even digits alone, and blur odd ones.
type Image = Real[28, 28]

extern lift   : Image -> Image           -- adds 1, so that zero padding is background
extern lower  : Image -> Image           -- takes it off again
extern count  : Image -> Nat[10]
extern kernel : Image -> Real[13, 13]
extern even   : Image -> Bool

def main (!image : Image) : Image =
  let !k = kernel image in
  let x = lift image in
  let n = count image in
  -- Both branches must use `n`, hence the identity iterator.
  lower (if even image then iter x { y -> y } n else iter x { y -> conv2d k y } n)
