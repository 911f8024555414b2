-- The paper's Model I for `blur` and `cond-blur`: one network, with no programmed structure.
type Image = Real[28, 28]

extern network : Image -> Image

def main (image : Image) : Image = network image
