import { npubEncode } from 'nostr-tools/nip19'
import { expect, test } from 'vitest'
import { jobs } from '../../handlers/index.js'
import { search } from '../../handlers/search.js'
import { unwatch } from '../../handlers/unwatch.js'
import { commandText } from '../../src/doors/chat/command.js'
import { understand } from '../../src/doors/chat/understanding.js'
import { makeKey } from '../support/events.js'

const { pubkey: me } = makeKey('me')
const npub = npubEncode(makeKey('other').pubkey)

function read(text) {
  const meant = understand(text, [...jobs, search, unwatch], me)
  return typeof meant === 'string' ? meant : `${meant.certainty}: ${commandText(meant.command)}`.trim()
}

const MEANINGS = {
  'sure: backup': ['Backup please', 'BACKUP.', 'Hi, please backup, thanks! 🙏', '[//]: # (nip18)\nbackup', '/backup'],
  'sure: backup name@example.com': ['backup name@example.com', 'Backup name@example.com.'],
  [`sure: backup ${npub}`]: [`backup @${npub}`],
  'sure: restore': ['restore', 'Please restore.', 'restore now please'],
  'sure: check-relay ok.example.com': ['check ok.example.com', 'ok, check ok.example.com please'],
  'sure: check-relay nonsense': ['check nonsense'],
  'sure: search please': ['search please'],
  'sure: search rye bread': ['search rye bread', 'Hello! Search rye bread please'],
  'sure: search "what is this?"': ['search "what is this?"'],
  'sure: admin action=status': ['admin action=status'],
  'likely: backup': [
    'back up my notes',
    'Can you back me up?',
    'I’d like a backup',
    'bakcup',
    'save all my posts',
    'backup my account',
  ],
  'likely: backup name@example.com': ['back up the notes of name@example.com'],
  'likely: backup keep=true': ['backup keep', 'keep backing me up', 'keep my notes backed up'],
  'likely: backup keep=false': ['stop backing up', 'cancel my backup'],
  'likely: restore': [
    'restore my notes',
    'restore?',
    'can you restore',
    'resotre',
    'put my notes back',
    'restore everything',
  ],
  'likely: restore a.example.com': ['restore my notes to a.example.com'],
  'likely: recover': ['restore my follows', 'I lost my follow list!', 'my follow list is gone'],
  'likely: recover kind=0': ['recover my profile'],
  'likely: check-relay ok.example.com': [
    'ok.example.com',
    'Is ok.example.com down?',
    'chek ok.example.com',
    'check if ok.example.com is up',
  ],
  'likely: check-relay wss://a.example.com/in': ['wss://a.example.com/in'],
  [`likely: check-relay ${me}`]: ['check my relays', 'are my relays online?'],
  'likely: watch-relay a.example.com': ['tell me when a.example.com goes down', 'wacth a.example.com'],
  'likely: unwatch': ['stop watching'],
  'likely: audit-relay a.example.com': ["What's wrong with a.example.com?"],
  'likely: find-relays': ['find me a good relay'],
  'likely: search rye bread': ['search for rye bread', 'serach rye bread', 'find rye bread'],
  [`possible: backup ${npub}`]: [npub],
  'possible: backup name@example.com': ['name@example.com'],
  help: ['help', 'HELP!', 'help me please', '?', 'what can you do?'],
  greeting: ['hi', 'Hello there!', 'gm ☀️'],
  yes: ['yes', 'Yes please.', 'OK'],
  no: ['no', 'No thanks', 'stop'],
  thanks: ['thanks', 'Great, thank you!'],
  unknown: [
    '',
    '👍',
    'fine',
    'constructor',
    "don't restore my notes",
    'how do I restore?',
    'restore my faith in people',
    'admni action=disable',
    'check this out, friend',
    'https://example.com/win/a/prize',
    'I did not understand that. Write "help" to see what I can do.',
  ],
}

test.each(Object.entries(MEANINGS))('%s', (meaning, texts) => {
  expect(Object.fromEntries(texts.map((text) => [text, read(text)]))).toEqual(
    Object.fromEntries(texts.map((text) => [text, meaning])),
  )
})
