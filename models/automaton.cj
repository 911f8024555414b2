-- A finite automaton for the regular expression (a|b)*abb.
enum Letter = a | b
enum Seen = nothing | seen_a | seen_ab | seen_abb

def next (letter : Letter) (seen : Seen) : Seen =
  match letter {
    a -> match seen { nothing -> seen_a | seen_a -> seen_a | seen_ab -> seen_a | seen_abb -> seen_a }
  | b -> match seen { nothing -> nothing | seen_a -> seen_ab | seen_ab -> seen_abb | seen_abb -> nothing }
  }

def accepts (seen : Seen) : Bool =
  match seen { nothing -> ff | seen_a -> ff | seen_ab -> ff | seen_abb -> tt }

def main (word : List[Letter]) : Bool =
  accepts (fold nothing { letter, seen -> next letter seen } word)
