#!/bin/sh
/usr/sbin/vpsnap boot close
