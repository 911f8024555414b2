-- The paper's Model T for `cond-blur`: a trainable map with the type of Model D's conditional.
type Image = Real[28, 28]

extern count : Image -> Nat[10]
extern even  : Image -> Bool
param W : Image -o Nat[10] -o Bool -o Image

def main (!image : Image) : Image = W image (count image) (even image)
