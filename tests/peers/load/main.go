// Command load makes the benchmark's loads that wrk and h2load cannot, and is their backend.
//
//	load serve HTTP_ADDRESS GRPC_ADDRESS
//	load [-d DURATION] [-H 'Name: value']... handshakes|grpc|websocket ADDRESS
//	load -n COUNT [-H 'Name: value']... hold-grpc|hold-websocket ADDRESS
//	load [-d DURATION] -n QUIET_STREAMS download ADDRESS
//	load -d DELAY link DEVICE DEVICE
//
// A load prints its count as wrk does. Every mode exits with 1 at the first failure.
package main

import (
	"context"
	"crypto/tls"
	"flag"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/net/websocket"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/interop"
	pb "google.golang.org/grpc/interop/grpc_testing"
	"google.golang.org/grpc/metadata"
)

const messageBytes = 64

func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func main() {
	header := http.Header{}
	duration := flag.Duration("d", time.Second, "how long to run")
	count := flag.Int("n", 64, "how many streams to open")
	flag.Func("H", "a header field", func(field string) error {
		name, value, _ := strings.Cut(field, ": ")
		header.Add(name, value)
		return nil
	})
	flag.Parse()
	switch address := flag.Arg(1); flag.Arg(0) {
	case "serve":
		serve(address, flag.Arg(2))
	case "handshakes":
		repeat(*duration, handshakes(address, header))
	case "grpc":
		repeat(*duration, streams(address, header, *count, 8))
	case "websocket":
		repeat(*duration, sockets(address, header, *count))
	case "hold-grpc":
		hold(streams(address, header, *count, 100))
	case "hold-websocket":
		hold(sockets(address, header, *count))
	case "download":
		download(address, *count, *duration)
	case "link":
		link(flag.Arg(1), flag.Arg(2), *duration)
	default:
		log.Fatalf("unknown mode %q", flag.Arg(0))
	}
}

func serve(httpAddress, grpcAddress string) {
	server := grpc.NewServer()
	pb.RegisterTestServiceServer(server, interop.NewTestServer())
	listener := must(net.Listen("tcp", grpcAddress))
	go func() { check(server.Serve(listener)) }()
	http.Handle("/websocket", websocket.Handler(func(socket *websocket.Conn) { io.Copy(socket, socket) }))
	http.HandleFunc("/upload", func(response http.ResponseWriter, request *http.Request) {
		// A wrapper hides Discard's ReadFrom, whose buffer is small.
		length, _ := io.CopyBuffer(struct{ io.Writer }{io.Discard}, request.Body, make([]byte, 256<<10))
		if length != request.ContentLength {
			response.WriteHeader(http.StatusBadRequest)
		}
	})
	http.HandleFunc("/quiet", serveQuiet)
	http.HandleFunc("/endless", serveEndless)
	protocols := h2c()
	protocols.SetHTTP1(true)
	check((&http.Server{Addr: httpAddress, Protocols: protocols}).ListenAndServe())
}

// hold uses each stream once, prints a line, and keeps them open until its input ends. Then each must still work.
func hold(exchanges []func()) {
	for _, exchange := range exchanges {
		exchange()
	}
	fmt.Println("holding", len(exchanges))
	must(io.Copy(io.Discard, os.Stdin))
	for _, exchange := range exchanges {
		exchange()
	}
}

// repeat runs each exchange over and over, all at the same time.
func repeat(duration time.Duration, exchanges []func()) {
	var count atomic.Int64
	var running sync.WaitGroup
	end := time.Now().Add(duration)
	for _, exchange := range exchanges {
		running.Go(func() {
			for ; time.Now().Before(end); count.Add(1) {
				exchange()
			}
		})
	}
	running.Wait()
	fmt.Println(count.Load(), "requests in", duration)
}

// handshakes resumes no session, and offers only a key exchange that every proxy has.
func handshakes(address string, header http.Header) (exchanges []func()) {
	config := &tls.Config{InsecureSkipVerify: true, CurvePreferences: []tls.CurveID{tls.X25519}}
	transport := &http.Transport{TLSClientConfig: config, DisableKeepAlives: true}
	for range 16 {
		exchanges = append(exchanges, func() {
			request := must(http.NewRequest("GET", "https://"+address, nil))
			request.Header = header
			response := must(transport.RoundTrip(request))
			must(io.Copy(io.Discard, response.Body))
			check(response.Body.Close())
			if response.StatusCode != http.StatusOK {
				log.Fatal(response.Status)
			}
		})
	}
	return exchanges
}

func streams(address string, header http.Header, count, perConnection int) (exchanges []func()) {
	ctx := metadata.AppendToOutgoingContext(context.Background(), "cookie", header.Get("Cookie"))
	request := &pb.StreamingOutputCallRequest{
		Payload:            &pb.Payload{Body: make([]byte, messageBytes)},
		ResponseParameters: []*pb.ResponseParameters{{Size: messageBytes}},
	}
	for range count / perConnection {
		channel := must(grpc.NewClient(address, grpc.WithTransportCredentials(insecure.NewCredentials())))
		for range perConnection {
			stream := must(pb.NewTestServiceClient(channel).FullDuplexCall(ctx))
			exchanges = append(exchanges, func() {
				check(stream.Send(request))
				must(stream.Recv())
			})
		}
	}
	return exchanges
}

func sockets(address string, header http.Header, count int) (exchanges []func()) {
	for range count {
		config := must(websocket.NewConfig("ws://"+address+"/websocket", "http://"+address))
		config.Header = header
		socket, message := must(websocket.DialConfig(config)), make([]byte, messageBytes)
		exchanges = append(exchanges, func() {
			must(socket.Write(message))
			must(io.ReadFull(socket, message))
		})
	}
	return exchanges
}
