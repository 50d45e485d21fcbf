package main

import (
	"bytes"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// link makes two TUN devices, prints a line, and passes each one's packets to the other after a delay. It loses none
// and has no limit on its rate, so that only the windows limit a transfer. Not every kernel has netem.
func link(nearName, farName string, delay time.Duration) {
	near := tun(nearName)
	far := tun(farName)
	fmt.Println("linked")
	go forward(near, far, delay)
	forward(far, near, delay)
}

func tun(name string) *os.File {
	descriptor := must(unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK, 0))
	request := must(unix.NewIfreq(name))
	request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
	check(unix.IoctlIfreq(descriptor, unix.TUNSETIFF, request))
	return os.NewFile(uintptr(descriptor), name)
}

func forward(from, to *os.File, delay time.Duration) {
	type packet struct {
		due  time.Time
		data []byte
	}
	queue := make(chan packet, 1<<14)
	go func() {
		for next := range queue {
			time.Sleep(time.Until(next.due))
			// A write fails while the device is still down, and the packet is lost as on a real link.
			_, _ = to.Write(next.data)
		}
	}()
	buffer := make([]byte, 1<<16)
	for {
		length := must(from.Read(buffer))
		queue <- packet{time.Now().Add(delay), bytes.Clone(buffer[:length])}
	}
}
