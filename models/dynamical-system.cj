-- The paper's linear dynamical system: the sum over k of n[k] times f applied k times to x.
-- With f=[[0,2],[3,0]], x=[1,0] and n=[7.0,8.0,9.0] it gives [61, 24].
def main (!f : Real[2] -o Real[2]) (x : Real[2]) (n : Nat[3]) : Real[2] =
  iter x { y -> f y } n
