// Command echo stands in for the image that the suite's mesh tests use, on clusters that cannot pull images.
//
// It is a server, unless it is called by the name "client". It does only what those tests ask for: plain HTTP and gRPC.
package main

import (
	"log"
	"os"
	"path/filepath"
)

func main() {
	run := serve
	if filepath.Base(os.Args[0]) == "client" {
		run = call
	}
	if err := run(os.Args[1:]); err != nil {
		log.Fatal(err)
	}
}

// repeated is a flag that may be given several times.
type repeated []string

func (values *repeated) String() string { return "" }

func (values *repeated) Set(value string) error {
	*values = append(*values, value)
	return nil
}
