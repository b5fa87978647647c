module firesteel/e2e/faults

go 1.24

require github.com/anishathalye/porcupine v1.3.1
