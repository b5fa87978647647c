/** The three clients of a trial. */
enum Who { A, B, C }
