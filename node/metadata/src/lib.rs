//! What a cluster agrees on, and the rules that change it.
