// Command issuer is an OpenID Connect provider that signs everyone in as jane.doe@example.com.
package main

import (
	"flag"
	"log"
	"net"

	"github.com/oauth2-proxy/mockoidc"
)

func main() {
	address := flag.String("listen", "127.0.0.1:9000", "where to serve; the issuer's URL is this address and /oidc")
	flag.Parse()
	server, err := mockoidc.NewServer(nil)
	if err != nil {
		log.Fatal(err)
	}
	server.ClientID = "shop"
	server.ClientSecret = "shop-secret"
	listener, err := net.Listen("tcp", *address)
	if err != nil {
		log.Fatal(err)
	}
	if err := server.Start(listener, nil); err != nil {
		log.Fatal(err)
	}
	select {}
}
