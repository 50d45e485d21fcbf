package main

import (
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/netip"
	"time"

	"golang.org/x/net/websocket"
	"google.golang.org/grpc"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/peer"
	"google.golang.org/protobuf/types/known/wrapperspb"
)

const messageInterval = 700 * time.Millisecond

// serve has no idle timeout if idle is zero.
func serve(address netip.AddrPort, name string, idle, delay time.Duration) {
	answer := func(client string) string {
		time.Sleep(delay)
		return name + " " + client
	}
	call := func(_ any, stream grpc.ServerStream) error {
		if err := stream.RecvMsg(new(wrapperspb.StringValue)); err != nil {
			return err
		}
		if method, _ := grpc.MethodFromServerStream(stream); method == "/steady/Watch" {
			return sendMessages(func(text string) error { return stream.SendMsg(wrapperspb.String(text)) })
		}
		client, _ := peer.FromContext(stream.Context())
		return stream.SendMsg(wrapperspb.String(answer(client.Addr.String())))
	}
	idleTimeout := grpc.KeepaliveParams(keepalive.ServerParameters{MaxConnectionIdle: idle})
	listener := must(net.Listen("tcp4", netip.AddrPortFrom(address.Addr(), address.Port()+1).String()))
	go func() { log.Fatal(grpc.NewServer(grpc.UnknownServiceHandler(call), idleTimeout).Serve(listener)) }()

	http.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		fmt.Fprint(w, answer(r.RemoteAddr))
	})
	http.HandleFunc("/events", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "text/event-stream")
		_ = sendMessages(func(text string) error {
			fmt.Fprintf(w, "data: %s\n\n", text)
			return http.NewResponseController(w).Flush()
		})
	})
	http.Handle("/socket", websocket.Server{Handler: func(socket *websocket.Conn) {
		var text string
		for websocket.Message.Receive(socket, &text) == nil {
			_ = websocket.Message.Send(socket, text)
		}
	}})
	server := http.Server{IdleTimeout: idle}
	log.Fatal(server.Serve(must(net.Listen("tcp4", address.String()))))
}

func sendMessages(send func(string) error) error {
	for nth := 0; ; nth++ {
		if err := send(message(nth)); err != nil {
			return err
		}
		time.Sleep(messageInterval)
	}
}
