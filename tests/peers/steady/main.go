// Command steady is a server and clients for steady calls and long streams on kept connections.
//
//	steady serve ADDRESS NAME IDLE_MS DELAY_MS
//	steady KIND PAUSE_MS ADDRESS...
//
// The server speaks HTTP/1.1 on ADDRESS and gRPC on the next port. It answers a call with its name and the client's
// address. Its streams carry the messages that `message` makes, and its WebSocket sends back what it gets.
//
// A client, here and in the other languages, makes one connection for each ADDRESS. Each line it prints starts with
// the connection's number. For a call, the answer or "failed" follows, and the client then pauses for 0.5 to 1.5 times
// PAUSE_MS. For a stream, "message" follows for each one that is right, and "cut" for anything else.
package main

import (
	"fmt"
	"log"
	"net/netip"
	"os"
	"strconv"
	"time"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func milliseconds(text string) time.Duration {
	return time.Duration(must(strconv.Atoi(text))) * time.Millisecond
}

// message looks like HTTP, and is long enough to span several packets now and then.
func message(nth int) string {
	return fmt.Sprintf("HTTP/1.1 200 OK %0*d", 1+nth%5*1000, nth)
}

func main() {
	switch args := os.Args[1:]; {
	case len(args) == 5 && args[0] == "serve":
		serve(netip.MustParseAddrPort(args[1]), args[2], milliseconds(args[3]), milliseconds(args[4]))
	case len(args) > 2 && kinds[args[0]] != nil:
		for number, address := range args[2:] {
			go kinds[args[0]](client{number, address, milliseconds(args[1])})
		}
		select {}
	default:
		log.Fatal("usage: steady serve ADDRESS NAME IDLE_MS DELAY_MS, or steady KIND PAUSE_MS ADDRESS...")
	}
}
