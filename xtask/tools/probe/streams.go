package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/url"
	"sync/atomic"
	"time"

	"golang.org/x/net/websocket"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	health "google.golang.org/grpc/health/grpc_health_v1"
)

const (
	webSocketPath = "/websocket"
	messageEvery  = 500 * time.Millisecond
)

var echoWebSocket = websocket.Handler(func(socket *websocket.Conn) { io.Copy(socket, socket) })

// Watch sends messages until its client leaves.
func (grpcBackend) Watch(_ *health.HealthCheckRequest, watch health.Health_WatchServer) error {
	for {
		if err := watch.Send(&health.HealthCheckResponse{}); err != nil {
			return err
		}
		time.Sleep(messageEvery)
	}
}

// A stream carries messages until it fails or is closed. It never connects again.
type stream struct {
	io.Closer
	name     string
	messages atomic.Int64
	failure  atomic.Value
}

func newStream(name string, connection io.Closer, next func() error) *stream {
	s := &stream{Closer: connection, name: name}
	opened := time.Now()
	go func() {
		err := next()
		for ; err == nil; err = next() {
			s.messages.Add(1)
		}
		s.failure.Store(fmt.Sprintf("%v, after %v", err, time.Since(opened)))
	}()
	return s
}

// openStreams opens a WebSocket and a gRPC stream to the host of a URL.
func openStreams(target string) ([]*stream, error) {
	address, err := url.Parse(target)
	if err != nil {
		return nil, err
	}
	socket, err := websocket.Dial("ws://"+address.Host+webSocketPath, "", target)
	if err != nil {
		return nil, err
	}
	connection, err := grpc.NewClient("passthrough:///"+address.Host, grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		return nil, err
	}
	watch, err := health.NewHealthClient(connection).Watch(context.Background(), &health.HealthCheckRequest{})
	if err != nil {
		return nil, err
	}
	if headers, _ := watch.Header(); len(headers.Get("x-routed")) == 0 {
		_, err = watch.Recv()
		return nil, fmt.Errorf("the gRPC stream to %s is not routed (%v)", address.Host, err)
	}
	echo := func() error {
		time.Sleep(messageEvery)
		message := "hello"
		return errors.Join(websocket.Message.Send(socket, message), websocket.Message.Receive(socket, &message))
	}
	return []*stream{
		newStream("the WebSocket to "+address.Host, socket, echo),
		newStream("the gRPC stream to "+address.Host, connection, func() error { _, err := watch.Recv(); return err }),
	}, nil
}

// checkStreams waits for each stream to carry another message.
func checkStreams(streams []*stream) error {
	before := make([]int64, len(streams))
	for i, s := range streams {
		before[i] = s.messages.Load()
	}
	deadline := time.Now().Add(20 * time.Second)
	for i, s := range streams {
		for s.messages.Load() == before[i] {
			if failure := s.failure.Load(); failure != nil {
				return fmt.Errorf("%s has ended: %s", s.name, failure)
			}
			if time.Now().After(deadline) {
				return fmt.Errorf("%s is silent", s.name)
			}
			time.Sleep(20 * time.Millisecond)
		}
	}
	return nil
}
