// Command gohttp is a server and a client on net/http, for HTTP/1.1 and h2c.
//
//	gohttp serve ADDRESS
//	gohttp http1|http2 ADDRESS
package main

import (
	"crypto/sha256"
	"fmt"
	"io"
	"log"
	"maps"
	"net/http"
	"os"
	"slices"
)

func main() {
	if len(os.Args) != 3 {
		log.Fatal("usage: gohttp serve|http1|http2 ADDRESS")
	}
	if os.Args[1] == "serve" {
		log.Fatal(serve(os.Args[2]))
	}
	runClient(os.Args[1] == "http2", "http://"+os.Args[2])
}

func printFields(to io.Writer, prefix string, fields http.Header) {
	for _, name := range slices.Sorted(maps.Keys(fields)) {
		for _, value := range fields[name] {
			fmt.Fprintf(to, "%s | %s: %s\n", prefix, name, value)
		}
	}
}

func digest(body io.Reader) string {
	hash := sha256.New()
	length, err := io.Copy(hash, body)
	return fmt.Sprintf("body of %d bytes, SHA-256 %x, whole %v", length, hash.Sum(nil)[:6], err == nil)
}
