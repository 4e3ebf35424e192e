package main

// A stand-in for kernels without SCTP sockets. Client and server exchange INIT and INIT ACK (RFC 9260, section 5.1)
// over raw IPv4 sockets, with the checksums and tags that conntrack and NAT require. No association is completed.

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"log"
	"math"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"
)

const (
	rawSCTP      = "ip4:132"
	chunkInit    = 1
	chunkInitAck = 2
	// The common header and the fixed part of either chunk.
	headerSize, chunkSize = 12, 20
	stateCookie           = 7
)

func kernelLacksSCTP() bool {
	socket, err := syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM, syscall.IPPROTO_SCTP)
	if err == nil {
		syscall.Close(socket)
	}
	return errors.Is(err, syscall.EPROTONOSUPPORT) || errors.Is(err, syscall.ESOCKTNOSUPPORT)
}

// standInForConnect takes over --protocol=sctp, and reports failures in the words that the suites look for.
func standInForConnect(command *cobra.Command) {
	upstream := command.Run
	command.Run = func(command *cobra.Command, args []string) {
		if protocol, _ := command.Flags().GetString("protocol"); protocol != "sctp" {
			upstream(command, args)
			return
		}
		timeout, _ := command.Flags().GetDuration("timeout")
		switch err := dial(args[0], timeout); {
		case err == nil:
			return
		case errors.Is(err, os.ErrDeadlineExceeded):
			fmt.Fprintln(os.Stderr, "TIMEOUT")
		default:
			fmt.Fprintln(os.Stderr, "OTHER:", err)
		}
		os.Exit(1)
	}
}

// standInForPorter serves the SCTP ports that the environment names, and leaves the others to porter.
func standInForPorter(command *cobra.Command) {
	command.PreRunE = func(*cobra.Command, []string) error {
		for _, variable := range os.Environ() {
			name, _, _ := strings.Cut(variable, "=")
			number, found := strings.CutPrefix(name, "SERVE_SCTP_PORT_")
			if !found {
				continue
			}
			port, err := strconv.ParseUint(number, 10, 16)
			if err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
			os.Unsetenv(name)
			go func() { log.Fatal(serve(uint16(port))) }()
		}
		return nil
	}
}

// dial sends one INIT, as Linux does in its first three seconds, and waits for the INIT ACK.
func dial(target string, timeout time.Duration) error {
	server, err := netip.ParseAddrPort(target)
	if err != nil {
		return err
	}
	socket, err := net.DialIP(rawSCTP, nil, &net.IPAddr{IP: server.Addr().AsSlice()})
	if err != nil {
		return err
	}
	defer socket.Close()
	if err := socket.SetDeadline(time.Now().Add(timeout)); err != nil {
		return err
	}

	sent := packet{from: 32768 + rand.N[uint16](28000), to: server.Port(), chunk: chunkInit, initiateTag: newTag()}
	if _, err := socket.Write(sent.encode()); err != nil {
		return err
	}
	for {
		got, _, _, err := receive(socket)
		if err != nil {
			return err
		}
		if got.chunk == chunkInitAck && got.from == sent.to && got.to == sent.from && got.verificationTag == sent.initiateTag {
			return nil
		}
	}
}

func serve(port uint16) error {
	socket, err := net.ListenIP(rawSCTP, nil)
	if err != nil {
		return err
	}
	for {
		got, client, local, err := receive(socket)
		if err != nil {
			return err
		}
		if got.chunk != chunkInit || got.to != port {
			continue
		}
		answer := packet{from: port, to: got.from, verificationTag: got.initiateTag, chunk: chunkInitAck, initiateTag: newTag()}
		if err := send(answer, local, client); err != nil {
			log.Print(err)
		}
	}
}

// send names the source address, because a node has several and must answer from the one that was asked.
func send(p packet, from, to net.IP) error {
	socket, err := net.DialIP(rawSCTP, &net.IPAddr{IP: from}, &net.IPAddr{IP: to})
	if err != nil {
		return err
	}
	defer socket.Close()
	_, err = socket.Write(p.encode())
	return err
}

// receive waits for a packet with a correct checksum.
func receive(socket *net.IPConn) (p packet, from, to net.IP, err error) {
	datagram := make([]byte, 1500)
	for {
		size, err := socket.Read(datagram)
		if err != nil {
			return packet{}, nil, nil, err
		}
		ipHeaderSize := int(datagram[0]&0x0f) * 4
		if p, ok := decode(datagram[ipHeaderSize:size]); ok {
			return p, datagram[12:16], datagram[16:20], nil
		}
	}
}

type packet struct {
	from, to        uint16
	verificationTag uint32
	chunk           byte
	initiateTag     uint32
}

func newTag() uint32 { return 1 + rand.N[uint32](math.MaxUint32) }

func (p packet) encode() []byte {
	be := binary.BigEndian
	b := make([]byte, headerSize+chunkSize)
	if p.chunk == chunkInitAck {
		b = append(b, 0, stateCookie, 0, 8, 0, 0, 0, 0)
	}
	be.PutUint16(b[0:], p.from)
	be.PutUint16(b[2:], p.to)
	be.PutUint32(b[4:], p.verificationTag)
	b[12] = p.chunk
	be.PutUint16(b[14:], uint16(len(b)-headerSize))
	be.PutUint32(b[16:], p.initiateTag)
	be.PutUint32(b[20:], 65536)         // receive window
	be.PutUint16(b[24:], 1)             // outbound streams
	be.PutUint16(b[26:], 1)             // inbound streams
	be.PutUint32(b[28:], p.initiateTag) // first sequence number
	binary.LittleEndian.PutUint32(b[8:], checksum(b))
	return b
}

func decode(b []byte) (packet, bool) {
	if len(b) < headerSize+chunkSize || binary.LittleEndian.Uint32(b[8:]) != checksum(b) {
		return packet{}, false
	}
	be := binary.BigEndian
	return packet{
		from:            be.Uint16(b[0:]),
		to:              be.Uint16(b[2:]),
		verificationTag: be.Uint32(b[4:]),
		chunk:           b[12],
		initiateTag:     be.Uint32(b[16:]),
	}, true
}

// checksum is the CRC32c of the packet with its checksum field at zero.
func checksum(b []byte) uint32 {
	zeroed := append([]byte(nil), b...)
	clear(zeroed[8:12])
	return crc32.Checksum(zeroed, crc32.MakeTable(crc32.Castagnoli))
}
