-- Checks a + b = c, given as columns (a, (b, c)) with the units first. Cost is linear in digits.
type Digit = Nat[10]

enum Carry = carry0 | carry1 | wrong

-- A column's balance a + b + carry - c is 0 or 10 when it is right. It is counted modulo 20:
-- it lies between -9 and 19, so no wrong balance is taken for a right one.
enum Ones = d0 | d1 | d2 | d3 | d4 | d5 | d6 | d7 | d8 | d9
type Balance = Bool * Ones   -- whether it is past ten, and the rest

def not (b : Bool) : Bool = if b then ff else tt

def up (balance : Balance) : Balance =
  let (ten, ones) = balance in
  match ones {
    d0 -> (ten, d1) | d1 -> (ten, d2) | d2 -> (ten, d3) | d3 -> (ten, d4) | d4 -> (ten, d5)
  | d5 -> (ten, d6) | d6 -> (ten, d7) | d7 -> (ten, d8) | d8 -> (ten, d9) | d9 -> (not ten, d0)
  }

def down (balance : Balance) : Balance = iter balance { y -> up y } 19

def spoil (ten : Bool) : Carry = if ten then wrong else wrong

def settle (balance : Balance) : Carry =
  let (ten, ones) = balance in
  match ones {
    d0 -> if ten then carry1 else carry0
  | d1 -> spoil ten | d2 -> spoil ten | d3 -> spoil ten | d4 -> spoil ten | d5 -> spoil ten
  | d6 -> spoil ten | d7 -> spoil ten | d8 -> spoil ten | d9 -> spoil ten
  }

def column (digits : Digit * Digit * Digit) (start : Balance) : Carry =
  let (a, rest) = digits in
  let (b, c) = rest in
  settle (iter (iter (iter start { y -> up y } a) { y -> up y } b) { y -> down y } c)

def step (digits : Digit * Digit * Digit) (carry : Carry) : Carry =
  match carry {
    carry0 -> column digits (ff, d0)
  | carry1 -> column digits (ff, d1)
  | wrong -> match column digits (ff, d0) { carry0 -> wrong | carry1 -> wrong | wrong -> wrong }
  }

def main (columns : List[Digit * Digit * Digit]) : Bool =
  match fold carry0 { digits, carry -> step digits carry } columns {
    carry0 -> tt | carry1 -> ff | wrong -> ff
  }
