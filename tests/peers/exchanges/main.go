// Command exchanges plays both ends of seeded random HTTP exchanges, and prints what each end saw.
//
//	exchanges http1|http2 SEED,BACKEND_IP,ADDRESS_TO_DIAL...
//
// Standard input is the servers' listening socket, so the clients can be in a pod while the servers are not. Each
// case has a backend address of its own, so that a proxy cannot carry a pooled connection from one case to another.
package main

import (
	"encoding/json"
	"log"
	"math/rand/v2"
	"net"
	"os"
	"strconv"
	"strings"
	"sync"
	"time"
)

const casesAtOnce = 16

// timeout is how long one step may wait without progress.
const timeout = 30 * time.Second

// A scenario is the script of one seed, with the client and the server that play it.
type scenario interface {
	serve(conn *net.TCPConn)
	play(address string) report
}

type report struct {
	Script []string `json:"script"`
	Seen   []string `json:"seen"`
}

func main() {
	if len(os.Args) < 3 {
		log.Fatal("usage: exchanges http1|http2 SEED,BACKEND_IP,ADDRESS_TO_DIAL...")
	}
	generate := map[string]func(random, string) scenario{"http1": newHTTP1, "http2": newHTTP2}[os.Args[1]]
	if generate == nil {
		log.Fatal("the first argument must be http1 or http2")
	}
	cases := os.Args[2:]
	scenarios := map[string]scenario{}
	for _, each := range cases {
		words := strings.Split(each, ",")
		seed, err := strconv.ParseUint(words[0], 10, 64)
		if err != nil || len(words) != 3 {
			log.Fatalf("%q is not SEED,BACKEND_IP,ADDRESS_TO_DIAL", each)
		}
		scenarios[words[1]] = generate(random{rand.New(rand.NewPCG(seed, 0))}, "seed-"+words[0])
	}
	go accept(scenarios)

	reports := make([]report, len(cases))
	slots := make(chan struct{}, casesAtOnce)
	var running sync.WaitGroup
	for nth, each := range cases {
		slots <- struct{}{}
		running.Go(func() {
			// A case that is stuck gives up its slot early, so that failures wait out their timeouts together.
			release := sync.OnceFunc(func() { <-slots })
			defer release()
			time.AfterFunc(3*time.Second, release)
			words := strings.Split(each, ",")
			reports[nth] = scenarios[words[1]].play(words[2])
		})
	}
	running.Wait()
	if err := json.NewEncoder(os.Stdout).Encode(reports); err != nil {
		log.Fatal(err)
	}
}

func accept(scenarios map[string]scenario) {
	listener, err := net.FileListener(os.Stdin)
	if err != nil {
		log.Fatalf("standard input must be a listening socket: %v", err)
	}
	for {
		conn, err := listener.Accept()
		if err != nil {
			log.Fatal(err)
		}
		go scenarios[conn.LocalAddr().(*net.TCPAddr).IP.String()].serve(conn.(*net.TCPConn))
	}
}

func dial(address string) *net.TCPConn {
	conn, err := net.DialTimeout("tcp", address, timeout)
	if err != nil {
		log.Fatal(err)
	}
	return conn.(*net.TCPConn)
}
