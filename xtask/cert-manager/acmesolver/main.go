// Runs cert-manager's server for one HTTP-01 challenge, with the flags that its controller gives a solver's pod.
package main

import (
	"flag"
	"log"

	"github.com/cert-manager/cert-manager/pkg/issuer/acme/http/solver"
	"github.com/go-logr/logr"
)

func main() {
	var server solver.HTTP01Solver
	flag.IntVar(&server.ListenPort, "listen-port", 0, "the port")
	flag.StringVar(&server.Domain, "domain", "", "the name that is being verified")
	flag.StringVar(&server.Token, "token", "", "the last segment of the challenge's path")
	flag.StringVar(&server.Key, "key", "", "the answer")
	flag.Parse()
	log.Fatal(server.Listen(logr.Discard()))
}
