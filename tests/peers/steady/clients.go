package main

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"strings"
	"time"

	"golang.org/x/net/websocket"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/protobuf/types/known/wrapperspb"
)

type client struct {
	number  int
	address string
	pause   time.Duration
}

var kinds = map[string]func(client){
	"http":      client.post,
	"events":    client.events,
	"websocket": client.websocket,
	"grpc":      func(c client) { c.call(c.channel()) },
	"watch":     client.watch,
}

func (c client) sleep() {
	time.Sleep(time.Duration(float64(c.pause) * (0.5 + rand.Float64())))
}

func (c client) repeat(send func() (string, error)) {
	for {
		answer, err := send()
		if err != nil {
			answer = "failed " + err.Error()
		}
		fmt.Println(c.number, answer)
		c.sleep()
	}
}

func (c client) follow(receive func(nth int) (string, error)) {
	for nth := 0; ; nth++ {
		if text, err := receive(nth); err != nil || text != message(nth) {
			fmt.Printf("%d cut at message %d: %v %.40q\n", c.number, nth, err, text)
			return
		}
		fmt.Println(c.number, "message")
	}
}

func (c client) post() {
	pool := http.Client{Transport: new(http.Transport)}
	c.repeat(func() (string, error) {
		response, err := pool.Post("http://"+c.address, "text/plain", strings.NewReader("order"))
		if err != nil {
			return "", err
		}
		defer response.Body.Close()
		body, err := io.ReadAll(response.Body)
		return string(body), err
	})
}

func (c client) events() {
	lines := bufio.NewReader(must(http.Get("http://" + c.address + "/events")).Body)
	c.follow(func(int) (string, error) {
		line, err := lines.ReadString('\n')
		if err == nil {
			_, err = lines.Discard(1)
		}
		return strings.TrimSuffix(strings.TrimPrefix(line, "data: "), "\n"), err
	})
}

func (c client) websocket() {
	socket := must(websocket.Dial("ws://"+c.address+"/socket", "", "http://steady"))
	c.follow(func(nth int) (text string, err error) {
		c.sleep()
		if err = websocket.Message.Send(socket, message(nth)); err == nil {
			err = websocket.Message.Receive(socket, &text)
		}
		return text, err
	})
}

func (c client) channel() *grpc.ClientConn {
	return must(grpc.NewClient("passthrough:///"+c.address, grpc.WithTransportCredentials(insecure.NewCredentials())))
}

func (c client) call(channel *grpc.ClientConn) {
	c.repeat(func() (string, error) {
		answer := new(wrapperspb.StringValue)
		err := channel.Invoke(context.Background(), "/steady/Post", wrapperspb.String("order"), answer)
		return answer.GetValue(), err
	})
}

// watch makes calls beside a stream, on one channel.
func (c client) watch() {
	channel := c.channel()
	stream := must(channel.NewStream(context.Background(), &grpc.StreamDesc{ServerStreams: true}, "/steady/Watch"))
	must(0, stream.SendMsg(wrapperspb.String("order")))
	go c.call(channel)
	c.follow(func(int) (string, error) {
		text := new(wrapperspb.StringValue)
		err := stream.RecvMsg(text)
		return text.GetValue(), err
	})
}
