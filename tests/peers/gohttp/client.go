// The client, which prints all that it sees.

package main

import (
	"bytes"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"os"
	"strings"
	"time"
)

type client struct {
	http.Client
	base string
}

func newClient(h2c bool, base string) *client {
	transport := &http.Transport{Protocols: new(http.Protocols), ExpectContinueTimeout: time.Hour}
	transport.Protocols.SetHTTP1(!h2c)
	transport.Protocols.SetUnencryptedHTTP2(h2c)
	return &client{http.Client{Transport: transport, Timeout: 30 * time.Second}, base}
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func (c *client) start(method, target string, body io.Reader, header, trailer http.Header) *http.Response {
	fmt.Println("==", method, target)
	trace := &httptrace.ClientTrace{Got1xxResponse: func(status int, fields textproto.MIMEHeader) error {
		fmt.Println("client | interim", status)
		printFields(os.Stdout, "client", http.Header(fields))
		return nil
	}}
	ctx := httptrace.WithClientTrace(context.Background(), trace)
	request := must(http.NewRequestWithContext(ctx, method, c.base+target, body))
	if request.Trailer = trailer; header != nil {
		request.Header = header
	}
	response := must(c.Do(request))
	fmt.Println("client |", response.Proto, response.Status)
	printFields(os.Stdout, "client", response.Header)
	return response
}

func (c *client) send(method, target string, body io.Reader, header, trailer http.Header) {
	response := c.start(method, target, body, header, trailer)
	must(io.Copy(os.Stdout, response.Body))
	printFields(os.Stdout, "client trailer", response.Trailer)
}

func runClient(h2c bool, base string) {
	c, upload := newClient(h2c, base), bytes.Repeat([]byte("0123456789abcdef"), 1<<16)
	expect := http.Header{"Expect": {"100-continue"}}
	c.send("GET", "/report?q=%22", nil, http.Header{"X-Twice": {"1", "2"}}, nil)
	c.send("POST", "/report", bytes.NewReader(upload), expect, nil)
	c.send("PUT", "/report", io.MultiReader(bytes.NewReader(upload)), nil, http.Header{"X-Checksum": {"abc"}})
	c.send("GET", "/hints", nil, nil, nil)
	c.send("HEAD", "/refuse", nil, nil, nil)

	// Both directions carry more than the sockets buffer.
	echoed := c.start("POST", "/duplex", bytes.NewReader(bytes.Repeat(upload, 24)), nil, nil)
	fmt.Println(digest(echoed.Body))

	reader, writer := io.Pipe()
	aborted := c.start("POST", "/cut", reader, nil, nil)
	must(io.ReadFull(aborted.Body, make([]byte, len("part"))))
	_ = writer.Close()
	_, err := io.ReadAll(aborted.Body)
	fmt.Println("cut", err != nil, "by EOF", errors.Is(err, io.ErrUnexpectedEOF),
		"by INTERNAL_ERROR", strings.Contains(fmt.Sprint(err), "INTERNAL_ERROR"))

	c.send("POST", "/refuse", bytes.NewReader(upload), expect, nil)
	if !h2c {
		c.send("GET", "/report?q=\"<a>\"`", nil, nil, nil)
		negotiate(base)
	}
}

// negotiate logs in on one connection, and then asks on others while that one is idle.
func negotiate(base string) {
	const target = "/login/Negotiate"
	alice := newClient(false, base)
	for _, token := range []string{"NTLMSSP\x00\x01", "NTLMSSP\x00\x03"} {
		credentials := "Negotiate " + base64.StdEncoding.EncodeToString([]byte(token))
		alice.send("GET", target, nil, http.Header{"Authorization": {credentials}}, nil)
	}
	for range 6 {
		newClient(false, base).send("GET", target, nil, nil, nil)
		alice.send("GET", target, nil, nil, nil)
	}
}
